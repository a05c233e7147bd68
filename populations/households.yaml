# A SYNTHETIC population of 25,000 households in 94 districts. It is invented, and fitted to no real country.
title: invented households and their incomes
seed: 1

cells:
  columns: [district, region, units]
  rows: [
    [D01, North, 212], [D02, North, 291], [D03, North, 145], [D04, North, 268], [D05, North, 411],
    [D06, North, 280], [D07, North, 663], [D08, North, 106], [D09, North, 216], [D10, North, 121],
    [D11, North, 114], [D12, North, 179], [D13, North, 242], [D14, North, 281], [D15, North, 301],
    [D16, North, 1098], [D17, Coast, 392], [D18, Coast, 62], [D19, Coast, 239], [D20, Coast, 129],
    [D21, Coast, 139], [D22, Coast, 547], [D23, Coast, 174], [D24, Coast, 48], [D25, Coast, 259],
    [D26, Coast, 165], [D27, Coast, 85], [D28, Coast, 103], [D29, Coast, 128], [D30, Coast, 202],
    [D31, Coast, 149], [D32, Coast, 217], [D33, Lakes, 814], [D34, Lakes, 113], [D35, Lakes, 112],
    [D36, Lakes, 170], [D37, Lakes, 467], [D38, Lakes, 121], [D39, Lakes, 602], [D40, Lakes, 77],
    [D41, Lakes, 95], [D42, Lakes, 197], [D43, Lakes, 107], [D44, Lakes, 129], [D45, Lakes, 288],
    [D46, Lakes, 353], [D47, Lakes, 224], [D48, Plains, 167], [D49, Plains, 563], [D50, Plains, 278],
    [D51, Plains, 172], [D52, Plains, 510], [D53, Plains, 104], [D54, Plains, 232], [D55, Plains, 337],
    [D56, Plains, 204], [D57, Plains, 133], [D58, Plains, 267], [D59, Plains, 137], [D60, Plains, 131],
    [D61, Plains, 95], [D62, Plains, 546], [D63, Plains, 136], [D64, Hills, 488], [D65, Hills, 273],
    [D66, Hills, 169], [D67, Hills, 339], [D68, Hills, 252], [D69, Hills, 227], [D70, Hills, 73],
    [D71, Hills, 217], [D72, Hills, 401], [D73, Hills, 296], [D74, Hills, 433], [D75, Hills, 628],
    [D76, Hills, 279], [D77, Hills, 903], [D78, Hills, 66], [D79, Hills, 171], [D80, South, 31],
    [D81, South, 380], [D82, South, 220], [D83, South, 729], [D84, South, 156], [D85, South, 45],
    [D86, South, 536], [D87, South, 75], [D88, South, 79], [D89, South, 180], [D90, South, 329],
    [D91, South, 140], [D92, South, 236], [D93, South, 50], [D94, South, 752],
  ]

draw:
  # What a district's households share: one part that the census shows, and one that only the survey can find.
  development: group_first(normal(), district)
  hidden: 0.12 * group_first(normal(), district)

  members: minimum(1 + floor(-1.6 * log(1 - uniform())), 7)
  age: round(clip(50 + 16 * normal(), 19, 95))
  schooling: round(clip(12 + 0.9 * development - 0.04 * (age - 50) + 2.8 * normal(), 4, 21))
  employed: chance(where(age < 65, 0.62 + 0.012 * schooling, 0.08))
  urban: chance(clip(0.5 + 0.2 * development, 0.05, 0.95))

  # Equivalised yearly income. Its fourth root is about normal, so neither the log nor the plain scale is right.
  typical: 0.055 * (schooling - 12) + 0.38 * employed + 0.12 * urban + 0.006 * (age - 50) - 0.05 * members + hidden
  income: round(19000 * maximum(1 + (typical + 0.36 * student_t(12)) / 4, 0.3) ** 4)

columns: [id, district, region, members, age, schooling, employed, urban, income]

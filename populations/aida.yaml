# A SYNTHETIC imitation of the AIDA extract of Bocci and Smith, whose real data need a subscription.
#
# The seed, the firm counts and the numbers under `draw` were fitted to what the paper prints about its population,
# its design and its two direct estimators; docs/populations.md sets those facts beside ours. No model-based estimator
# had any part in the fit. The paper gives no figures by industry, so the rows under `cells` are invented.
title: an imitation of the Italian retailers of Bocci and Smith, fitted to the published facts
seed: 29

cells:
  # NACE Rev. 2 class, firms, and the industry's offsets in log staff, log turnover and log growth.
  columns: [ind, units, staffing, productivity, growth]
  rows:
    - [4711, 6700, 0.75, 0.35, 0.08]        # supermarkets and groceries
    - [4719, 2600, 0.15, 0, -0.05]          # other non-specialised stores
    - [4721, 400, 0.05, -0.15, 0.08]        # fruit and vegetables
    - [4722, 1500, 0.15, 0.05, 0.08]        # meat
    - [4723, 380, 0.05, -0.1, 0.03]         # fish
    - [4724, 520, 0.25, -0.6, -0.12]        # bread and confectionery
    - [4725, 400, -0.35, -0.15, -0.08]      # beverages
    - [4726, 260, -0.1, 0.1, -0.03]         # tobacco
    - [4729, 1700, -0.05, -0.15, 0]         # other food
    - [4741, 700, -0.2, -0.05, 0.02]        # computers and software
    - [4742, 950, 0.05, -0.05, -0.08]       # telecommunications equipment
    - [4743, 90, -0.3, 0, -0.1]             # audio and video equipment
    - [4751, 560, -0.1, -0.2, -0.16]        # textiles
    - [4752, 5600, 0.15, 0.25, 0]           # hardware, paints and glass
    - [4753, 210, -0.3, -0.15, -0.15]       # carpets and floor coverings
    - [4754, 900, 0, 0.2, 0.02]             # household appliances
    - [4759, 5800, 0.05, 0.1, -0.12]        # furniture and lighting
    - [4761, 480, -0.05, -0.05, -0.14]      # books
    - [4762, 480, -0.25, -0.25, -0.12]      # newspapers and stationery
    - [4763, 18, -0.6, -0.3, -0.15]         # recordings
    - [4764, 2200, -0.1, 0.1, -0.04]        # sporting equipment
    - [4765, 400, -0.05, -0.1, -0.15]       # games and toys
    - [4771, 14294, 0.05, -0.2, -0.3]       # clothing
    - [4772, 2300, 0.1, -0.15, -0.3]        # footwear and leather
    - [4773, 3900, 0.7, 0.6, 0.03]          # dispensing chemists
    - [4774, 1200, 0.05, 0.05, -0.02]       # medical goods
    - [4775, 1300, 0.05, -0.2, -0.16]       # cosmetics
    - [4776, 1000, 0, -0.1, 0.04]           # flowers, plants and pets
    - [4777, 1900, -0.15, 0.05, -0.22]      # watches and jewellery
    - [4778, 6800, -0.1, -0.1, -0.16]       # other new goods
    - [4779, 400, -0.55, -0.25, -0.25]      # second-hand goods
    - [4781, 180, -0.25, -0.35, -0.15]      # stalls: food
    - [4782, 96, -0.5, -0.45, -0.35]        # stalls: clothing
    - [4789, 150, -0.45, -0.4, -0.25]       # stalls: other
    - [4791, 3800, -0.5, -0.05, 0.22]       # mail order and internet
    - [4799, 1400, -0.05, -0.1, -0.15]      # other non-store

draw:
  # Working persons: a lognormal that is cut off below 50.
  staff: exp(0.68 + staffing + 1.31 * normal())
  wp: where(staff < 50, maximum(floor(staff), 1), floor(10 * 5 ** uniform()))

  # The firm's lasting level of log turnover, in units of 100,000 euros. Small firms differ more.
  level: 0.09 + productivity + 1.22 * log(wp) + 1.07 * wp ** -0.09 * normal()

  # A firm that is new since 2018 has 0 for that year, and is still below its level in 2020.
  is_new: chance(0.26 * wp ** -0.37)
  is_dormant: chance(0.145 * wp ** -1.65)

  # Each year departs from the level with heavy tails, which reach further down than up.
  noise_2018: clip(0.7 * wp ** -0.36 * student_t(4), -4, 2)
  noise_2020: clip(0.44 * wp ** -0.36 * student_t(4), -4, 2)
  t2018: round((1 - is_new) * exp(level + noise_2018), 5)
  t2020: round((1 - is_dormant) * exp(level + growth - 0.28 * is_new + noise_2020), 5)

columns: [id, ind, wp, t2018, t2020]

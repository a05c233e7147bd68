# Writes the 2,896 Swiss municipalities of R's `sampling` package (Tillé and Matei) to swiss.csv, beside this script.
script <- sub("--file=", "", grep("^--file=", commandArgs(), value = TRUE))
data("swissmunicipalities", package = "sampling")
with(swissmunicipalities, write.csv(
  data.frame(id = COM, region = REG, inhabitants = POPTOT, area = HApoly, built_up = Airbat),
  file.path(dirname(gsub("~+~", " ", script, fixed = TRUE)), "swiss.csv"),
  row.names = FALSE
))

# Wrote the from_r.* files in this folder.
firms <- data.frame(ind = c("47.10", "NA", NA, "J\u00e4rva"), y = c(1234.5, 2, 3, NA))
saveRDS(transform(firms, ind = factor(ind)), "from_r.rds")
save(firms, file = "from_r.rda")
write.csv2(firms, "from_r.csv")
write.table(firms, "from_r.txt", sep = "\t")
haven::write_sas(firms, "from_r.sas7bdat")

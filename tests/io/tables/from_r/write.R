# Writes the files in this folder. The values are invented.
book <- data.frame(
  zip = c("01234", NA, "90210"),
  region = factor(c("NA", "Z\u00fcrich, Nord", NA), levels = c("Z\u00fcrich, Nord", "NA")),
  size = ordered(c("small", "large", "small"), levels = c("small", "large")),
  years = c(0.25, NA, 1),
  claims = c(0L, 2L, NA),
  id = 1:3,
  garage = c(TRUE, NA, FALSE),
  start = as.Date(c("2024-02-29", "1960-01-01", NA)),
  sold = as.POSIXct(c("2024-01-01 00:30:00", NA, "2024-07-01 12:00:00"), tz = "Europe/Paris")
)
saveRDS(book, "book.rds")
saveRDS(book, "ascii.rds", ascii = TRUE, compress = FALSE)
save(book, file = "book.rda", compress = "xz", version = 2)
rates <- data.frame(rate = c(1.5, 2), row.names = c("A", iconv("\u00e9", "UTF-8", "latin1")))
note <- "not a table"
save(note, book, rates, file = "several.rda", compress = "bzip2")
saveRDS(diag(2), "matrix.rds")
write.table(transform(book, sold = format(sold)), "spaces.txt")
write.table(book, "tabs.txt", sep = "\t")
write.csv2(book, "semicolons.txt", row.names = FALSE)

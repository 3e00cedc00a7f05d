# Lints every R file in the repository, and fails if there is a finding.
files <- list.files(".", "[.]R(md)?$", recursive = TRUE)
# The package's files call one another, and lintr looks at one at a time.
for (file in list.files("r_bridge/fingerprintr/R", full.names = TRUE)) source(file)
linters <- lintr::linters_with_defaults(line_length_linter = lintr::line_length_linter(120))
findings <- lapply(files, lintr::lint, linters = linters)
for (each in findings) print(each)
quit(status = as.integer(sum(lengths(findings)) > 0))

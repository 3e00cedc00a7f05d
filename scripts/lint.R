# Lints every R file in the repository, and fails if there is a finding. Run it from the repository's root.

# The package's files call one another, but lintr looks at one at a time. It takes a name as defined if this session has
# it, so the package's definitions are loaded first.
for (file in list.files("r_bridge/fingerprintr/R", full.names = TRUE)) {
  source(file)
}

linters <- lintr::linters_with_defaults(line_length_linter = lintr::line_length_linter(120))
n_findings <- 0
for (file in list.files(".", "[.]R(md)?$", recursive = TRUE)) {
  findings <- lintr::lint(file, linters = linters)
  print(findings)
  n_findings <- n_findings + length(findings)
}
if (n_findings > 0) {
  quit(status = 1)
}

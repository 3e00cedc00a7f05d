library(testthat)
library(fingerprintr)

test_check("fingerprintr")

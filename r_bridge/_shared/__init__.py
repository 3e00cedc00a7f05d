"""What both directions of the bridge need: calling an R function, and making models of what R describes.

The R code that goes with it is in fingerprintr/R/shared-*.R. Nothing here knows whether rpy2 or reticulate is in use.
"""

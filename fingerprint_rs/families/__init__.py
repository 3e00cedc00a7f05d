"""Internal: the distributions of a response, which are called families.

Each family is in the file that has the name by which users ask for it. What they share is in `base`, `links` and
`zero_inflation`.
"""

# Quick copies of lme4's reference objects, which hold the state of a fit.
#
# The class's own copy() checks every field, which takes longer than all the rest of a replicate of fp_bootMer(). So
# these copies are made from the parts that R builds such an object of:
#   - The object is a wrapper around an environment, which is its attribute ".xData".
#   - A field with a declared class is an active binding in that environment: a function that runs when the field is
#     read or set. The value itself is stored beside it, under the field's name with ".->" in front.
#   - The bindings and the object's methods are functions whose environment is the object's own.
#   - `.self` in the environment is the object itself.
# lme4 adds the field `Ptr`, a pointer to a C++ object that writes straight into the memory of the other fields. R's
# usual copying on change does not notice that, so each copy needs memory of its own.

# Returns a function that makes a copy of the reference `object`. That takes a named list of new values for some fields,
# which it does not check. All the copies share the memory of the `constant_fields`, which lme4 must never write to.
reference_copier <- function(object, constant_fields = character()) {
  original <- as.environment(object)
  all_names <- ls(original, all.names = TRUE)
  fields <- Filter(function(name) bindingIsActive(name, original), all_names)
  bindings <- lapply(fields, activeBindingFunction, env = original)
  names(bindings) <- fields
  contents <- mget(setdiff(all_names, c(fields, ".self")), original)

  is_method <- function(value) is.function(value) && identical(environment(value), original)
  methods <- Filter(is_method, contents)
  changing_fields <- setdiff(fields, c(constant_fields, "Ptr"))
  is_numbers_or_sparse <- function(value) is.double(value) || isS4(value)
  writable <- Filter(is_numbers_or_sparse, contents[storage_name(changing_fields)])
  # A pointer that is serialised comes back null, and lme4 then makes a new C++ object for the copy's own fields.
  contents[[storage_name("Ptr")]] <- unshared(contents[[storage_name("Ptr")]])

  function(new_values) {
    env <- list2env(contents, parent = parent.env(original))
    list2env(lapply(writable, in_new_memory), envir = env)
    for (field in names(new_values)) {
      env[[storage_name(field)]] <- new_values[[field]]
    }
    # The copy's methods and bindings are the original's functions, moved to the new environment.
    for (name in names(methods)) {
      method <- methods[[name]]
      environment(method) <- env
      env[[name]] <- method
    }
    for (field in fields) {
      binding <- bindings[[field]]
      environment(binding) <- env
      makeActiveBinding(field, binding, env)
    }
    copy <- object
    attr(copy, ".xData") <- env # nolint: object_name_linter.
    env$.self <- copy
    copy
  }
}

# Returns the name under which a reference object stores the value of each `field`.
storage_name <- function(field) {
  paste0(".->", field)
}

# Returns numbers, or a sparse matrix, with the same values in memory that nothing else uses. Adding 0 makes R allocate
# that, where an assignment would share the memory. unshared() does the same, but is slower, and this runs for each
# field of each replicate.
in_new_memory <- function(value) {
  if (isS4(value)) {
    # The slot `x` has the matrix's values. It is set as an attribute, which skips the check of its class.
    attr(value, "x") <- value@x + 0
    return(value)
  }
  value + 0
}

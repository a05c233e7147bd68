# Returns R to the state in which the script left it, after each call, so that no call depends on an earlier one.

# The settings of the process. Each is a pair of functions, which get its value and set it.
settings <- list(
  options = list(
    get = function() as.list(.Options),
    set = function(values) {
      added <- setdiff(names(.Options), names(values))
      is_changed <- !mapply(identical, values, as.list(.Options)[names(values)])
      options(c(values[is_changed], sapply(added, function(name) NULL, simplify = FALSE)))
    }
  ),
  variables = list(
    # Sys.getenv() sorts the variables, which takes longer than all the rest of a call.
    get = function() .Internal(Sys.getenv(character(), "")),
    set = function(pairs) {
      current <- settings$variables$get()
      Sys.unsetenv(sub("=.*", "", setdiff(current, pairs)))
      lost <- setdiff(pairs, current)
      values <- structure(as.list(sub("[^=]*=", "", lost)), names = sub("=.*", "", lost))
      if (length(lost)) do.call(Sys.setenv, values)
    }
  ),
  locale = list(
    get = function() vapply(c("LC_COLLATE", "LC_CTYPE", "LC_NUMERIC", "LC_TIME"), Sys.getlocale, ""),
    set = function(values) mapply(Sys.setlocale, names(values), values)
  ),
  folder = list(get = getwd, set = setwd),
  libraries = list(get = function() .libPaths(), set = function(paths) .libPaths(paths)),
  attached = list(
    get = search,
    set = function(names) {
      for (place in seq_len(max(length(search()) - length(names), 0))) {
        detach(pos = which(search() != c(names, search())[seq_along(search())])[1], force = TRUE)
      }
      # A package that the call detached goes back to its old place.
      for (name in setdiff(grep("^package:", names, value = TRUE), search())) {
        attachNamespace(sub("package:", "", name), pos = match(name, names))
      }
    }
  ),
  sinks = list(get = sink.number, set = function(count) while (sink.number() > count) sink()),
  devices = list(get = function() length(.Devices), set = function(count) grDevices::graphics.off())
)
saved_settings <- list()
saved_environments <- list()
saved_generator <- character()

# A package's namespace stays loaded, so the options and variables that it sets when it loads must stay too.
keep_settings_of <- function(package) {
  if (!length(saved_settings)) return()
  before <- lapply(settings[c("options", "variables")], function(setting) setting$get())
  setHook(packageEvent(as.character(package)[1], "onLoad"), function(...) {
    options <- settings$options$get()
    is_changed <- !mapply(identical, options, before$options[names(options)])
    saved_settings$options[names(options)[is_changed]] <<- options[is_changed]
    added <- setdiff(settings$variables$get(), before$variables)
    is_replaced <- sub("=.*", "", saved_settings$variables) %in% sub("=.*", "", added)
    saved_settings$variables <<- c(saved_settings$variables[!is_replaced], added)
  })
}
insert_first("loadNamespace", bquote(if (!isNamespaceLoaded(as.character(package)[1])) .(keep_settings_of)(package)))

# Names that start with .__ are the tables of S3 and S4, which R itself keeps up to date.
own_names <- function(env) {
  names <- names(env)
  names[!startsWith(names, ".__") & names != ".Random.seed" & names != "..."]
}

save_environment <- function(env) {
  has_value <- function(name) {
    !bindingIsActive(name, env) && tryCatch(is.list(list(get(name, env))), error = function(error) FALSE)
  }
  names <- own_names(env)
  list(env = env, names = names, values = mget(Filter(has_value, names), env))
}

restore_environment <- function(saved) {
  env <- saved$env
  if (identical(own_names(env), saved$names) && identical(mget(names(saved$values), env), saved$values)) return()
  try(silent = TRUE, rm(list = setdiff(own_names(env), saved$names), envir = env))
  for (name in names(saved$values)) {
    if (!exists(name, env, inherits = FALSE) || !bindingIsLocked(name, env)) assign(name, saved$values[[name]], env)
  }
}

# Save the global environment, and the environments that its objects hold, such as those of closures and R6 objects.
save_environments <- function(max_environments = 200, max_objects = 20000) {
  saved <- list(save_environment(globalenv()))
  pending <- unname(saved[[1]]$values)
  place <- 0
  while (place < min(length(pending), max_objects) && length(saved) < max_environments) {
    place <- place + 1
    object <- pending[[place]]
    if (missing(object)) next
    if (is.function(object) && !isS4(object)) object <- environment(object)
    if (is.list(object) && !is.data.frame(object)) {
      pending <- c(pending, Filter(is.recursive, unname(unclass(object))))
    } else if (is.environment(object)) {
      env <- as.environment(object)
      is_known <- any(vapply(saved, function(item) identical(item$env, env), TRUE))
      if (!is_known && !nzchar(environmentName(env))) {
        saved[[length(saved) + 1]] <- save_environment(env)
        pending <- c(pending, Filter(is.recursive, unname(saved[[length(saved)]]$values)), parent.env(env))
      }
    }
  }
  saved
}

remember_state <- function() {
  saved_environments <<- save_environments()
  saved_settings <<- lapply(settings, function(setting) setting$get())
  saved_generator <<- RNGkind()
}

restore_state <- function() {
  suppressWarnings({
    # Packages are detached first, because that may change the other settings.
    for (name in rev(names(settings))) {
      if (!identical(settings[[name]]$get(), saved_settings[[name]])) {
        try(silent = TRUE, settings[[name]]$set(saved_settings[[name]]))
        if (name %in% c("options", "variables")) saved_settings[[name]] <<- settings[[name]]$get()
      }
    }
    for (saved in saved_environments) restore_environment(saved)
  })
  take_touched_files()
}

# Seed the generator that the script has chosen, as `set.seed(seed)` would after sourcing it.
start_stream <- function(seed) {
  suppressWarnings(set.seed(seed, saved_generator[1], saved_generator[2], saved_generator[3]))
  if (has_forked) {
    streams <- get0("RNGenv", asNamespace("parallel"), inherits = FALSE, ifnotfound = new.env())
    rm(list = names(streams), envir = streams)
  }
  fork_seed <<- seed
  fork_count <<- 0
  forget_seeding()
}

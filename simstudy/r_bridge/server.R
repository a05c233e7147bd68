# The R side of the bridge. It answers requests from session.py until its standard input closes.
# Nothing is defined in the global environment, which is left to the user's code.
local(envir = new.env(parent = baseenv()), {
  done_marker <- commandArgs(trailingOnly = TRUE)[1]
  for (locale in c("C.UTF-8", "en_US.UTF-8", ".UTF-8")) {
    if (!l10n_info()[["UTF-8"]]) suppressWarnings(Sys.setlocale("LC_CTYPE", locale))
  }
  options(device = function(...) grDevices::pdf(NULL), keep.source = FALSE)

  script_code <- list()
  script_envs <- list()
  populations <- list()
  reported_packages <- character()
  input <- NULL

  # Detect calls to set.seed. It is replaced in the base environment, so that calls inside packages are seen too.
  has_set_seed <- FALSE
  set_seed <- base::set.seed
  unlockBinding("set.seed", baseenv())
  assign("set.seed", envir = baseenv(), function(seed, ...) {
    has_set_seed <<- TRUE
    set_seed(seed, ...)
  })
  lockBinding("set.seed", baseenv())
  reset_seed <- function(seed) {
    set_seed(seed, kind = "Mersenne-Twister", normal.kind = "Inversion", sample.kind = "Rejection")
    has_set_seed <<- FALSE
  }

  # Read the next request from the standard input, and quit if that has closed.
  next_request <- function() {
    # The user's code may have closed every connection.
    is_open <- !is.null(input) && input %in% getAllConnections() &&
      identical(attr(getConnection(input), "conn_id"), attr(input, "conn_id"))
    if (!is_open) input <<- file("stdin", "rb")
    tryCatch(unserialize(input), error = function(error) quit(save = "no"))
  }

  # Return the function that a request names. Its script is run on first use, in an environment of its own.
  find_function <- function(request) {
    key <- request[["script"]]
    path <- request[["path"]]
    name <- request[["function"]]
    if (dir.exists(dirname(path))) setwd(dirname(path))
    if (is.null(script_envs[[key]])) {
      script_env <- new.env(parent = globalenv())
      # Sourced files go into this script's environment, so that two estimators' helpers cannot replace each other.
      script_env$source <- function(file, local = FALSE, ...) {
        base::source(file, if (isTRUE(local)) parent.frame() else if (isFALSE(local)) script_env else local, ...)
      }
      reset_seed(1)
      code <- parse(text = script_code[[key]], srcfile = basename(path), keep.source = FALSE, encoding = "UTF-8")
      suppressWarnings(for (step in code) eval(step, script_env))
      script_envs[[key]] <<- script_env
    }
    found <- get0(name, script_envs[[key]], mode = "function")
    if (is.null(found)) {
      objects <- setdiff(ls(script_envs[[key]]), "source")
      defined <- Filter(function(object) is.function(script_envs[[key]][[object]]), objects)
      stop(basename(path), " has no function '", name, "'. It has: ", toString(defined), call. = FALSE)
    }
    found
  }

  # Call the user's function with the sample, the population and the options.
  # The arguments are passed as symbols, so that an error message does not print a whole data frame.
  apply_function <- function(estimator, request) {
    offered <- request[["offered"]]
    options <- request[["options"]]
    options <- c(options, offered[setdiff(intersect(names(offered), names(formals(estimator))), names(options))])
    values <- new.env(parent = script_envs[[request[["script"]]]])
    values$sample <- request[["sample"]]
    # Each call gets a copy, since data.table changes its argument in place.
    values$population <- unserialize(populations[[request[["populations"]][1]]])
    values$options <- options
    arguments <- lapply(names(options), function(name) call("[[", quote(options), name))
    names(arguments) <- names(options)
    reset_seed(request[["seed"]])
    # Name the first two arguments in full, so that R does not partially match an option `p` to `population`.
    data <- list(quote(sample), quote(population))
    first_two <- names(formals(estimator))[1:2]
    if (length(first_two) && !anyNA(first_two) && !"..." %in% first_two) names(data) <- first_two
    eval(as.call(c(as.name(request[["function"]]), data, arguments)), values)
  }

  as_text <- function(values) enc2utf8(as.vector(as.character(values)))

  # Convert the function's result to a named list of plain numeric and character vectors.
  as_columns <- function(result) {
    if (!is.list(result) || is.null(names(result))) {
      stop("the function must return a data frame with a column `domain`, not ", class(result)[1], call. = FALSE)
    }
    if (anyDuplicated(names(result))) {
      repeated <- names(result)[anyDuplicated(names(result))]
      stop("the function's result has several columns called ", repeated, call. = FALSE)
    }
    lapply(result, function(values) {
      if (is.numeric(values) || is.logical(values)) as.vector(as.double(values)) else as_text(values)
    })
  }

  # Return the message of an error or warning, with the call that raised it unless that is one of this file's.
  describe_condition <- function(condition) {
    call <- conditionCall(condition)
    is_internal_call <- is.null(call) || is.function(call[[1]]) || deparse(call[[1]])[1] %in% c("eval", "parse")
    where <- if (is_internal_call) "" else paste0(" (in ", substr(deparse(call, nlines = 1), 1, 80), ")")
    paste0(paste(conditionMessage(condition), collapse = " "), where)
  }

  # Return the names and the versions of R and of the packages that were loaded since the last reply.
  new_versions <- function() {
    unreported <- setdiff(loadedNamespaces(), reported_packages)
    reported_packages <<- c(reported_packages, unreported)
    versions <- vapply(unreported, function(name) as.character(getNamespaceVersion(name)), "")
    # The packages that come with R have R's version, and are not listed.
    is_add_on <- versions != as.character(getRversion())
    list(c("R", sprintf("R %s", unreported[is_add_on])), as_text(c(as.character(getRversion()), versions[is_add_on])))
  }

  # Handle one request. Without a sample, it only loads the script. session.py unpacks the reply by position.
  answer <- function(request) {
    if (!is.null(request[["code"]])) script_code[[request[["script"]]]] <<- request[["code"]]
    if (!is.null(request[["population"]])) {
      populations[[request[["populations"]][1]]] <<- serialize(request[["population"]], NULL, xdr = FALSE)
      populations <<- populations[request[["populations"]]]
    }
    columns <- list()
    failure <- warnings <- arguments <- character()
    tryCatch(
      withCallingHandlers(
        {
          estimator <- find_function(request)
          arguments <- names(formals(estimator))
          if (!is.null(request[["sample"]])) columns <- as_columns(apply_function(estimator, request))
        },
        warning = function(warning) {
          if (length(warnings) < 20) warnings <<- unique(c(warnings, describe_condition(warning)))
          if (getOption("warn") < 2) invokeRestart("muffleWarning")
        }
      ),
      error = function(error) failure <<- describe_condition(error)
    )
    parts <- list(as_text(names(columns)), unname(columns), as_text(failure), as_text(warnings))
    c(parts, list(as.double(has_set_seed), as_text(arguments)), new_versions())
  }

  repeat {
    request <- next_request()
    content <- serialize(answer(request), NULL, xdr = FALSE, version = 2)
    writeBin(content, request[["answer"]])
    while (sink.number() > 0) sink()
    cat(done_marker)
    flush(stdout())
  }
})

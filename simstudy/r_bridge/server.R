# Serves simstudy's requests until its input closes. session.py is the other end.
# Nothing here is in the global environment, which belongs to the user's code.
local(envir = new.env(parent = baseenv()), {
  bell <- commandArgs(trailingOnly = TRUE)[1]
  for (locale in c("C.UTF-8", "en_US.UTF-8", ".UTF-8")) {
    if (!l10n_info()[["UTF-8"]]) suppressWarnings(Sys.setlocale("LC_CTYPE", locale))
  }
  options(device = function(...) grDevices::pdf(NULL), keep.source = FALSE)

  codes <- list()
  scripts <- list()
  populations <- list()
  reported <- character()
  input <- NULL

  # A seed may be set deep inside a package, so the function is watched where all of them find it.
  has_set_seed <- FALSE
  set_seed <- base::set.seed
  unlockBinding("set.seed", baseenv())
  assign("set.seed", envir = baseenv(), function(seed, ...) {
    has_set_seed <<- TRUE
    set_seed(seed, ...)
  })
  lockBinding("set.seed", baseenv())
  start_stream <- function(seed) {
    set_seed(seed, kind = "Mersenne-Twister", normal.kind = "Inversion", sample.kind = "Rejection")
    has_set_seed <<- FALSE
  }

  next_request <- function() {
    # The user's code may have closed every connection.
    is_open <- !is.null(input) && input %in% getAllConnections() &&
      identical(attr(getConnection(input), "conn_id"), attr(input, "conn_id"))
    if (!is_open) input <<- file("stdin", "rb")
    tryCatch(unserialize(input), error = function(error) quit(save = "no"))
  }

  function_of <- function(request) {
    key <- request[["script"]]
    path <- request[["path"]]
    name <- request[["function"]]
    if (dir.exists(dirname(path))) setwd(dirname(path))
    if (is.null(scripts[[key]])) {
      home <- new.env(parent = globalenv())
      # What a file sources is its own, so that two estimators' helpers cannot replace each other.
      home$source <- function(file, local = FALSE, ...) {
        base::source(file, if (isTRUE(local)) parent.frame() else if (isFALSE(local)) home else local, ...)
      }
      start_stream(1)
      code <- parse(text = codes[[key]], srcfile = basename(path), keep.source = FALSE, encoding = "UTF-8")
      suppressWarnings(for (step in code) eval(step, home))
      scripts[[key]] <<- home
    }
    found <- get0(name, scripts[[key]], mode = "function")
    if (is.null(found)) {
      defined <- Filter(function(item) is.function(scripts[[key]][[item]]), setdiff(ls(scripts[[key]]), "source"))
      stop(basename(path), " has no function '", name, "'. It has: ", toString(defined), call. = FALSE)
    }
    found
  }

  # The call names its arguments by symbols, so that a message does not spell out a whole data frame.
  apply_function <- function(estimator, request) {
    offered <- request[["offered"]]
    options <- request[["options"]]
    options <- c(options, offered[setdiff(intersect(names(offered), names(formals(estimator))), names(options))])
    values <- new.env(parent = scripts[[request[["script"]]]])
    values$sample <- request[["sample"]]
    # Each call gets a copy, since data.table changes its argument in place.
    values$population <- unserialize(populations[[request[["populations"]][1]]])
    values$options <- options
    arguments <- lapply(names(options), function(name) call("[[", quote(options), name))
    names(arguments) <- names(options)
    start_stream(request[["seed"]])
    # Named in full, so that an option such as `p` is not taken for `population`.
    data <- list(quote(sample), quote(population))
    first_two <- names(formals(estimator))[1:2]
    if (length(first_two) && !anyNA(first_two) && !"..." %in% first_two) names(data) <- first_two
    eval(as.call(c(as.name(request[["function"]]), data, arguments)), values)
  }

  as_text <- function(values) enc2utf8(as.vector(as.character(values)))

  as_columns <- function(result) {
    if (!is.list(result) || is.null(names(result))) {
      stop("the function must return a data frame with a column `domain`, not ", class(result)[1], call. = FALSE)
    }
    if (anyDuplicated(names(result))) {
      stop("the answer has several columns called ", names(result)[anyDuplicated(names(result))], call. = FALSE)
    }
    lapply(result, function(values) {
      if (is.numeric(values) || is.logical(values)) as.vector(as.double(values)) else as_text(values)
    })
  }

  described <- function(condition) {
    call <- conditionCall(condition)
    is_ours <- is.null(call) || is.function(call[[1]]) || deparse(call[[1]])[1] %in% c("eval", "parse")
    where <- if (is_ours) "" else paste0(" (in ", substr(deparse(call, nlines = 1), 1, 80), ")")
    paste0(paste(conditionMessage(condition), collapse = " "), where)
  }

  new_versions <- function() {
    fresh <- setdiff(loadedNamespaces(), reported)
    reported <<- c(reported, fresh)
    versions <- vapply(fresh, function(name) as.character(getNamespaceVersion(name)), "")
    # The packages that come with R have its version.
    is_added <- versions != as.character(getRversion())
    list(c("R", sprintf("R %s", fresh[is_added])), as_text(c(as.character(getRversion()), versions[is_added])))
  }

  answer <- function(request) {
    if (!is.null(request[["code"]])) codes[[request[["script"]]]] <<- request[["code"]]
    if (!is.null(request[["population"]])) {
      populations[[request[["populations"]][1]]] <<- serialize(request[["population"]], NULL, xdr = FALSE)
      populations <<- populations[request[["populations"]]]
    }
    columns <- list()
    failure <- warnings <- arguments <- character()
    tryCatch(
      withCallingHandlers(
        {
          estimator <- function_of(request)
          arguments <- names(formals(estimator))
          if (!is.null(request[["sample"]])) columns <- as_columns(apply_function(estimator, request))
        },
        warning = function(warning) {
          if (length(warnings) < 20) warnings <<- unique(c(warnings, described(warning)))
          if (getOption("warn") < 2) invokeRestart("muffleWarning")
        }
      ),
      error = function(error) failure <<- described(error)
    )
    parts <- list(as_text(names(columns)), unname(columns), as_text(failure), as_text(warnings), as.double(has_set_seed))
    c(parts, list(as_text(arguments)), new_versions())
  }

  repeat {
    request <- next_request()
    content <- serialize(answer(request), NULL, xdr = FALSE, version = 2)
    writeBin(content, request[["answer"]])
    while (sink.number() > 0) sink()
    cat(bell)
    flush(stdout())
  }
})

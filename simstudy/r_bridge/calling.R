# Calls one of the user's functions for a request, and converts its result.

populations <- list()

as_text <- function(values) enc2utf8(as.vector(as.character(values)))

find_function <- function(name) {
  found <- get0(name, globalenv(), mode = "function")
  if (is.null(found)) {
    defined <- Filter(function(object) is.function(globalenv()[[object]]), ls(globalenv()))
    others <- if (length(defined)) paste("It has:", toString(defined)) else "It defines none"
    stop("it has no function '", name, "'. ", others, call. = FALSE)
  }
  found
}

# The arguments are passed as symbols, so that an error message does not print a whole data frame.
call_function <- function(request) {
  data <- request[["data"]]
  # Each call gets a copy of the population, since data.table changes its argument in place.
  if ("population" %in% names(data)) data$population <- unserialize(populations[[request[["populations"]][1]]])
  values <- list2env(c(data, list(.options = request[["options"]])), parent = globalenv())
  named <- sapply(names(values$.options), function(name) call("[[", quote(.options), name), simplify = FALSE)
  # The first arguments are named in full, so that R does not partially match an option `p` to `population`.
  first <- lapply(names(data), as.name)
  parameters <- names(formals(find_function(request[["function"]])))[seq_along(data)]
  if (length(parameters) && !anyNA(parameters) && !"..." %in% parameters) names(first) <- parameters
  start_stream(request[["seed"]])
  eval(as.call(c(as.name(request[["function"]]), first, named)), values)
}

# Convert a result to a named list of plain numeric and character vectors. A single vector gets the name "".
as_columns <- function(result, accepts_vector) {
  if (is.matrix(result) && !is.null(colnames(result)) && accepts_vector) result <- as.data.frame(result)
  if ((is.numeric(result) || is.logical(result)) && accepts_vector) result <- structure(list(result), names = "")
  if (!is.list(result) || is.null(names(result))) {
    wanted <- if (accepts_vector) "numbers or a data frame" else "a data frame"
    stop("the function must return ", wanted, ", not ", class(result)[1], call. = FALSE)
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

# Handle one request. One without data asks only for the function's parameters, and which of them have no default.
answer <- function(request) {
  if (!is.null(request[["population"]])) {
    populations[[request[["populations"]][1]]] <<- serialize(request[["population"]], NULL, xdr = FALSE)
    populations <<- populations[request[["populations"]]]
  }
  columns <- list()
  failure <- warnings <- character()
  tryCatch(
    withCallingHandlers(
      if (is.null(request[["data"]])) {
        parameters <- formals(find_function(request[["function"]]))
        is_required <- vapply(parameters, function(default) identical(default, quote(expr = )), TRUE)
        columns <- list(names = as_text(names(parameters)), required = as_text(names(parameters)[is_required]))
      } else {
        columns <- as_columns(call_function(request), accepts_vector = is.null(request[["data"]][["sample"]]))
      },
      warning = function(warning) {
        if (length(warnings) < 20) warnings <<- unique(c(warnings, describe_condition(warning)))
        if (getOption("warn") < 2) invokeRestart("muffleWarning")
      }
    ),
    error = function(error) failure <<- describe_condition(error)
  )
  list(columns, failure, warnings)
}

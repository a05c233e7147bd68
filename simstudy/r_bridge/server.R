# The R side of the bridge. R reads this file as its user profile, before it attaches its default packages.
# session.py then has R source the user's script at the top level, and call `serve`.
# Nothing is defined in the global environment, which is left to the user's code.
local(envir = new.env(parent = baseenv()), {
  setting <- function(name) {
    variable <- paste0("SIMSTUDY_R_", name)
    on.exit(if (name != "BRIDGE" && name != "SCRIPT") Sys.unsetenv(variable))
    Sys.getenv(variable)
  }
  bridge_folder <- setting("BRIDGE")
  port <- as.integer(setting("PORT"))
  token <- charToRaw(setting("TOKEN"))
  users_profile <- setting("PROFILE")
  for (file in c("watching.R", "fresh_state.R", "calling.R")) {
    sys.source(file.path(bridge_folder, file), environment(), keep.source = FALSE)
  }

  # The connection to Python, which is opened again if the user's code has closed every connection.
  connection <- NULL
  connected <- function() {
    is_open <- !is.null(connection) && connection %in% getAllConnections() &&
      identical(attr(getConnection(connection), "conn_id"), attr(connection, "conn_id"))
    if (!is_open) {
      twenty_days <- 20 * 24 * 3600
      connection <<- socketConnection("127.0.0.1", port, blocking = TRUE, open = "a+b", timeout = twenty_days)
      writeBin(token, connection)
    }
    connection
  }

  reported_packages <- character()
  # Return the names and the versions of R and of the packages that were loaded since the last reply.
  new_versions <- function() {
    unreported <- setdiff(loadedNamespaces(), reported_packages)
    if (!length(unreported)) return(list(character(), character()))
    reported_packages <<- c(reported_packages, unreported)
    versions <- vapply(unreported, function(name) as.character(getNamespaceVersion(name)), "")
    # The packages that come with R have R's version, and are not listed.
    is_add_on <- versions != as.character(getRversion())
    list(c("R", sprintf("R %s", unreported[is_add_on])), as_text(c(as.character(getRversion()), versions[is_add_on])))
  }

  # Send a reply, preceded by its length. session.py unpacks it by position.
  reply <- function(columns = list(), failure = character(), warnings = character()) {
    parts <- list(as_text(names(columns)), unname(columns), as_text(failure), as_text(warnings), seeding_faults())
    content <- serialize(c(parts, new_versions(), take_touched_files()), NULL, xdr = FALSE, version = 2)
    writeBin(c(writeBin(as.double(length(content)), raw()), content), connected())
  }

  load_error <- character()
  # With a handler, an error ends only the sourcing of the script, and not R.
  on_load_error <- function() load_error <<- c(load_error, geterrmessage())[1]

  before_script <- function() {
    options(device = function(...) grDevices::pdf(NULL))
    if (is.null(getOption("error"))) options(error = on_load_error)
    set.seed(1)
  }

  # Report how the script loaded, and then answer requests until Python closes the connection.
  serve <- function() {
    options(error = NULL)
    forget_seeding()
    remember_state()
    reply(failure = load_error)
    repeat {
      request <- tryCatch(unserialize(connected()), error = function(error) quit(save = "no", runLast = FALSE))
      do.call(reply, answer(request))
      restore_state()
    }
  }
  setHook("simstudy", list(before_script, serve))

  for (locale in c("C.UTF-8", "en_US.UTF-8", ".UTF-8")) {
    if (!l10n_info()[["UTF-8"]]) suppressWarnings(Sys.setlocale("LC_CTYPE", locale))
  }
  # Read the profile that R would have read in place of this file. If .Renviron names another, R has read that.
  if (basename(Sys.getenv("R_PROFILE_USER")) == "server.R") {
    if (nzchar(users_profile)) Sys.setenv(R_PROFILE_USER = users_profile) else Sys.unsetenv("R_PROFILE_USER")
    home_profile <- path.expand("~/.Rprofile")
    profiles <- if (nzchar(users_profile)) path.expand(users_profile) else c(".Rprofile", home_profile)
    profile <- profiles[file.access(profiles) == 0][1]
    if (!is.na(profile)) source(profile)
    # The profile in the home folder belongs to the machine, as the packages do.
    if (identical(profile, home_profile)) take_touched_files()
  }
  file.exists(c(".Rprofile", ".Renviron"))
  invisible()
})

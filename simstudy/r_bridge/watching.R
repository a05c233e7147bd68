# Records the files that the user's code touches, and how it seeds its random numbers.
# Base R's own functions are changed, so that calls from inside packages are seen too.

# Make a function evaluate `statement` first. It keeps its arguments, and no call is added to the stack.
insert_first <- function(name, statement, where = baseenv()) {
  original <- get0(name, where, inherits = FALSE)
  if (!is.function(original)) return(invisible())
  body(original) <- call("{", statement, body(original))
  unlockBinding(name, where)
  assign(name, original, envir = where)
  lockBinding(name, where)
}

# Files

main_process <- Sys.getpid()
forks_log <- file.path(tempdir(), "simstudy-forks")
touched <- new.env(parent = emptyenv())
is_noting <- FALSE
unwatched_folders <- c(R.home(), tempdir())

# Note the first touch of each path, with its time of modification. `how` is "read", "write", "look" or "list".
# Readers that are written in C open no connection, but they all look at their file first.
note_files <- function(paths, how, pattern = "") {
  if (is_noting || !is.character(paths) || length(paths) > 10000) return()
  is_noting <<- TRUE
  on.exit(is_noting <<- FALSE)
  paths <- paths[!is.na(paths) & nzchar(paths) & nchar(paths, "bytes") < 1000 & validEnc(paths)]
  paths <- path.expand(paths[!grepl("\n|^stdin$|^clipboard|^[a-z]+://", paths)])
  is_relative <- !grepl("^([/\\\\]|[A-Za-z]:)", paths)
  paths[is_relative] <- file.path(getwd(), paths[is_relative])
  for (folder in c(.libPaths(), unwatched_folders)) paths <- paths[!startsWith(paths, paste0(folder, "/"))]
  for (path in paths) {
    key <- paste(how, path, pattern, sep = "\t")
    if (!is.null(touched[[key]])) next
    touched[[key]] <- list(how = how, path = path, pattern = pattern, modified = modified(path))
    if (Sys.getpid() != main_process) cat(paste0(key, "\n"), file = forks_log, append = TRUE)
  }
}

modified <- function(paths) as.double(file.info(paths, extra_cols = FALSE)$mtime)

note_connection <- function(description, open) {
  mode <- if (is.character(open)) substr(open[1], 1, 1) else ""
  note_files(description, switch(mode, r = "read", w = , a = "write", "look"))
}

note_listing <- function(folders, pattern, recursive) {
  if (!is.character(folders)) return()
  if (isTRUE(recursive)) folders <- list.dirs(folders)
  note_files(folders, "list", if (is.character(pattern)) pattern[1] else "")
}

note_glob <- function(globs) {
  for (glob in globs) note_listing(dirname(glob), utils::glob2rx(basename(glob)), FALSE)
}

note_command <- function(command) {
  words <- unlist(strsplit(as.character(command), "[[:space:]'\"<>=|;]+"))
  note_files(words[file.access(words) == 0], "look")
}

for (name in c("file", "gzfile", "bzfile", "xzfile", "unz")) {
  insert_first(name, bquote(.(note_connection)(description, open)))
}
for (name in c("file.exists", "file.info")) insert_first(name, bquote(.(note_files)(c(...), "look")))
insert_first("normalizePath", bquote(.(note_files)(path, "look")))
insert_first("dyn.load", bquote(.(note_files)(x, "read")))
for (name in c("list.files", "dir")) insert_first(name, bquote(.(note_listing)(path, pattern, recursive)))
insert_first("Sys.glob", bquote(.(note_glob)(paths)))
insert_first("system", bquote(.(note_command)(command)))
insert_first("system2", bquote(.(note_command)(c(command, args))))

# Return the paths that were touched since the last reply, how each was touched, and the patterns of the listings.
take_touched_files <- function() {
  is_noting <<- TRUE
  on.exit(is_noting <<- FALSE)
  notes <- unname(as.list(touched))
  if (length(notes)) touched <<- new.env(parent = emptyenv())
  if (has_forked && file.exists(forks_log)) {
    from_forks <- lapply(strsplit(unique(readLines(forks_log)), "\t"), function(fields) {
      list(how = fields[1], path = fields[2], pattern = c(fields, "")[3], modified = modified(fields[2]))
    })
    notes <- c(notes, from_forks)
    unlink(forks_log)
  }
  how <- vapply(notes, function(note) {
    if (note$how == "look" && !identical(note$modified, modified(note$path))) "write" else note$how
  }, "")
  field <- function(name) as_text(vapply(notes, `[[`, "", name))
  list(field("path"), how, field("pattern"))
}

# Random numbers

has_set_seed <- has_forked <- has_unseeded_cluster <- FALSE
fork_seed <- 1
fork_count <- 0
insert_first("set.seed", bquote(.(function() has_set_seed <<- TRUE)()))

forget_seeding <- function() has_set_seed <<- has_unseeded_cluster <<- FALSE

seeding_faults <- function() c("own_seed", "unseeded_cluster")[c(has_set_seed, has_unseeded_cluster)]

# Except under L'Ecuyer's generator, R seeds a forked child from the clock. It gets a seed from the call's instead.
seed_forked_child <- function() {
  if (RNGkind()[1] == "L'Ecuyer-CMRG") return(FALSE)
  set.seed(fork_seed)
  fork_seed <<- floor(stats::runif(fork_count + 1)[fork_count + 1] * .Machine$integer.max)
  fork_count <<- 0
  set.seed(fork_seed)
  TRUE
}

setHook(packageEvent("parallel", "onLoad"), function(...) {
  parallel <- asNamespace("parallel")
  count_fork <- function() {
    has_forked <<- TRUE
    fork_count <<- fork_count + 1
  }
  insert_first("mcfork", bquote(.(count_fork)()), parallel)
  insert_first("mc.set.stream", bquote(if (.(seed_forked_child)()) return(invisible())), parallel)
  # The workers of a cluster are other R processes, whose draws only clusterSetRNGStream can fix.
  is_seeded <- FALSE
  note_use <- function() has_unseeded_cluster <<- !is_seeded
  for (name in c("staticClusterApply", "dynamicClusterApply")) insert_first(name, bquote(.(note_use)()), parallel)
  insert_first("clusterSetRNGStream", bquote(.(function() is_seeded <<- TRUE)()), parallel)
})

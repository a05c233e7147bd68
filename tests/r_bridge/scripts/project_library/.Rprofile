.libPaths(c("library", .libPaths()))

"""The output of `estimate`: its result tables, their rounded layout, the workbook and the web page."""

"""`simstudy init`: writing a first config, for a synthetic population or from the user's file.

The modules build on each other in this order:

- `options` holds the flags.
- `input_files` reads the files, settles their column names with `letter_case`, and checks them with `row_structure`.
- `candidates` finds the numeric columns that could be predictors.
- `evidence` compares them with one response, using `association` and `response_leakage`.
- `predictors` chooses among them, and `rejected_columns` warns of good columns that could not be used.
- `sampling` chooses the design, and `choices` collects all the choices.
- `derived_columns` and `draft` turn the choices into a `commented_yaml` document; `several_responses` extends it.
- `writing` saves the document.
"""

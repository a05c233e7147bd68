"""`simstudy init`: a first config, for a synthetic population or from the user's own file.

The parts build on each other in this order. `wishes` holds the flags, and `data` reads the files, with the checks in
`layout`. `candidates` says what each column could be. `evidence` holds them against one response, by the `measures`
and `disguises`; `predictors` chooses among them, and `passed_over` tells of the rest. `sampling` chooses the design,
and `choices` gathers it all. `derived` and `draft` make a `document` of the choices, which `writing` saves.
"""

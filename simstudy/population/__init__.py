"""Reading, cleaning and synthesising a population, and building the frame and model matrices that estimators use."""

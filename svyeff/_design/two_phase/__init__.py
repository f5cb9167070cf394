"""A cohort or a survey, in which some columns were measured on a subsample."""

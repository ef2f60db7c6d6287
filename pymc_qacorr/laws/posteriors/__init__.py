"""The whole log density of each ready model, as one kernel that knows no sizes and no data."""

"""A class for each requirement, with its key, its measure, its shortfall and its wording."""

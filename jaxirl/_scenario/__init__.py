"""The keys of a scenario, and the record of which of them were used."""

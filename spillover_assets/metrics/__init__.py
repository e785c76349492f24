"""One class for each type of metric, and the SQL that measures every user by them."""

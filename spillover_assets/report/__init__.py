"""The pages and the text that show each experiment's results and decision."""

"""The results and the decision in plain words, for the pages and the terminal. Nothing here decides anything."""

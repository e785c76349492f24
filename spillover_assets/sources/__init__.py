"""Users' files in; events, tables and edges out."""

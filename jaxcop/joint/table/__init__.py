"""Joint distributions of the columns of a DataFrame. Margins are fitted on the host."""

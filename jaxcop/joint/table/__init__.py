"""Joint distributions of the columns of a DataFrame. Margins are fitted and read on the host."""

"""Reading a file of positions. A book is priced only where its columns agree, and is otherwise refused."""

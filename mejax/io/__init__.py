"""Reading tables, from memory and from files as people save them."""

"""Tables and labels of any library, and the sizes that are refused."""

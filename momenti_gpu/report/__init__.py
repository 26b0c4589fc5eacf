"""Tables, pictures, pages and files, for any kind of result. result.py has the class that every result inherits."""

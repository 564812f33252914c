"""From a file to studies, in this order.

`formats` turns bytes into sheets. `headers` parses each header, and `table` finds the rows under
them. `columns` gives each column its role, and `measure` settles the effect measure. `checks` has
what is refused or doubted on the way. `read` runs them all.
"""

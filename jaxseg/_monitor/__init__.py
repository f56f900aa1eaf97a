"""`Monitor`: the online method as an object."""

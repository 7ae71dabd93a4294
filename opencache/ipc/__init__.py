"""What the processes of one node share. None of it has a name that another user could open."""

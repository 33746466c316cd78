"""send-owner-link and correct-owner-address get an owner the link with which they set a password."""

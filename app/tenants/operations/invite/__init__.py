"""invite-users mails a migrated tenant's users a link to set a password."""

"""Who may connect, and what each may do: users, ACL rules, bans and hooks. See docs/access.md."""

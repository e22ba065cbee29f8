//! Moderation policy lists: rooms whose state bans users, servers and rooms.

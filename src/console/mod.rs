//! The console: pages and forms for moderators, over the functions that the commands use.

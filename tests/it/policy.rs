//! Policy lists on a second server.

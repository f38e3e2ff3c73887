"""These modules make the HTTP requests of a load, check the answers, and send them with wrk."""

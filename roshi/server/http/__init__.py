"""The transport: sockets, HTTP/1.1 connections and their messages. It knows no endpoint."""

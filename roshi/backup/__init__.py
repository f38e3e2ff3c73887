"""The whole farm out (`export`), and events in (`load`). The file formats are in `roshi.files`."""

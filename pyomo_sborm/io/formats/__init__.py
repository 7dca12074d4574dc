"""What the readers share: file kinds, encodings, cells, numbers, workbooks and XML."""

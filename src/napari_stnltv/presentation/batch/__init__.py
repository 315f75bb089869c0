"""What a batch says of its images, to a spreadsheet and to the program that started it."""

"""What results share: text, tables, plots, notices and progress."""

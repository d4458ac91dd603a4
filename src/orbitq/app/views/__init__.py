"""What each tab of the workbench shows."""

"""Drawing, apart from computing. Import these modules only inside the method that plots."""

"""What each public base class promises, as tests that run on any subclass."""

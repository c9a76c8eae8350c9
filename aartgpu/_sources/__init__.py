"""What emits light, where and when."""

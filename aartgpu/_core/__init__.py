"""What all the other packages share. It knows no physics."""

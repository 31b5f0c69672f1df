"""From a posterior or a prior to failure probabilities and remaining life, whichever back end made it."""

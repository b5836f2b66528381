"""The paper's arithmetic: motion models, fusion rules and the Kalman update."""

"""Why a portfolio is as it is: what each limit costs, and which limits leave no portfolio."""

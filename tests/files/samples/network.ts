[Version] 2.0
# MHz Z RI R 50
[Number of Ports] 3
[Number of Frequencies] 2
[Reference] 50 50 75
[Matrix Format] Lower
[Network Data]
900 50 1 5 2 50 0 4 -1 3 2 75 0
901 50 1 5 3 50 0 4 -2 3 1 75 0
[End]

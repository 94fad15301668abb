name: platoon
followers: 4
discount: 0.2
period: 0.05

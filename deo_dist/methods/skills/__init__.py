"""Staffing where servers have skills: cutting planes from finite differences (Cezik and L'Ecuyer, 2008)."""

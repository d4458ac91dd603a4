"""The workbench in the browser. It calls the public interface and holds no mathematics."""
